"""The interfaces that both back ends offer, and the records that cross them."""
