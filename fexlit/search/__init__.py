"""The controller, the scorer and the LightningModule that joins them."""
