"""One page on how far a model's figure depends on its dependence."""
