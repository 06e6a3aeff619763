# Wang, Hanewald and Wang's 3 x 80 network and training settings
recipe: paper
