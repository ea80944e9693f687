"""One algorithm a module, with the loop and warm-up that the chains share in `chain`."""
