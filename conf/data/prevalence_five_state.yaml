# your cross-sections, in Park and Sherris's five states with twelve transitions
defaults:
  - prevalence
  - _self_
states:
  - healthy->disabled
  - healthy->ill
  - healthy->disabled_ill
  - healthy->dead
  - disabled->healthy
  - disabled->ill
  - disabled->disabled_ill
  - disabled->dead
  - ill->disabled_ill
  - ill->dead
  - disabled_ill->ill
  - disabled_ill->dead
