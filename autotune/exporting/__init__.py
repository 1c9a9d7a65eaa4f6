"""The controller as it goes to the plant: settings for a DCS, or code in Python or C."""
