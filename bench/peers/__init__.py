"""Published tools for differential networks, run as their authors ship them."""
