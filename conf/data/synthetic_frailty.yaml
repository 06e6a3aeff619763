# synthetic counts from Fu's frailty model, at the size of the CLHLS (not real data)
_target_: cann_health.synthetic.frailty.frailty_counts
scale: 1.0  # times the size of the survey
seed: 0
