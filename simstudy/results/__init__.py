"""Performance measures, and the folder of Parquet tables that holds them."""
