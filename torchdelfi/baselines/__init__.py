"""What we are compared with: sbi's methods and exact references."""
