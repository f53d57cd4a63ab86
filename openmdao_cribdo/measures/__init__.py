"""Risk mathematics on arrays: values, sensitivities and intervals. No OpenMDAO."""
