"""Grid models that the step problem is solved on."""
