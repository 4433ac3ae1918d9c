"""What all layers share: checks on arrays, guards on derivatives, safe text, and the compilation cache."""
