"""The user's tables: reading CSV and Excel, and matching their columns to names."""
