"""What parties send each other: records, signatures and tables, as bounded and canonical bytes."""
