"""Controllers that optimise no plan: fixed measures, and the published feedback laws."""
