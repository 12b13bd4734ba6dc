"""One file or folder for each public function, with its result."""
