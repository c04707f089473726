"""Files: .hktex, models, images and the add-on's job folder."""
