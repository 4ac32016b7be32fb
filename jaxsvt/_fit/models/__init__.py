"""The models, each behind `base.Model`. They see entries by position, and no container."""
