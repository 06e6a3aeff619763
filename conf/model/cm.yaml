# combined model: the GLM plus a network
name: cm
