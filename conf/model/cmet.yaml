# combined, with expert variables and transfer
name: cmet
