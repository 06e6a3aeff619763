# combined, with the expert's variables joining the last layer
name: cme
