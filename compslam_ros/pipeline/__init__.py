"""The stages of one robot, wired together, and the record of what they did."""
