# your cross-sections, of the healthy and the disabled
defaults:
  - prevalence
  - _self_
states: [healthy->disabled, healthy->dead, disabled->dead]
