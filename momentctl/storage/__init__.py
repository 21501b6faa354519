"""The container of saved files, and the records that models, plans and runs share."""
