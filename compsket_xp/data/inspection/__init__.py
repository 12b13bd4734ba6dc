"""What the rows show, and the remedy or the refusal that follows."""
