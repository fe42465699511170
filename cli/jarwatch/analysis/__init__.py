"""`jarwatch analyze` and `jarwatch replay`: run the controller's logic over a recorded log."""
