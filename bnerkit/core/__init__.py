"""Arrays only: sufficient statistics, likelihood, optimiser and conditional laws."""
