"""The one predictor that every engine shares."""
