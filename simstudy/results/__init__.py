"""The folder of Parquet tables that holds a study's results."""
