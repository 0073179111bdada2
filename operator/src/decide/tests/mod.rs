mod automatic;
mod losses;
mod model;
mod requests;
mod scene;
mod statuses;
mod swaps;
