"""What is not on a disk of this machine: URLs, open files and bytes."""
