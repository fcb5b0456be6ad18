"""The problem in the hardware's own variables, which the paper's algorithms and the refinement share."""
