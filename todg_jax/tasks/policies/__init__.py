"""The policies of the model of whole tasks."""
