"""Laws made from another law: by conditioning, by reflection, or by stopping its time."""
