# combined, with transfer between transitions
name: cmt
