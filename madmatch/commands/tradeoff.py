"""The method that follows the curve from the least cost to the best objective."""
