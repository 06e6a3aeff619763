# GLM of age, year and their product
name: glm0
