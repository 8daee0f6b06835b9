"""The door: takes a container apart, aligns its labels, and puts it together again."""
