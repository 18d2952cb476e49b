"""What a model with process noise can do: be fitted, filtered, smoothed and observed."""
