"""Users' own models as `Model`s. Each library is imported only when its model is given."""
