# GLM of all variables, without interactions
name: glm
