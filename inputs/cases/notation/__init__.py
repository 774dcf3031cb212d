"""How cells, numbers, dates and weeks are written. Every stage reads them through these."""
