mod automatic;
mod losses;
mod requests;
mod scene;
mod statuses;
mod swaps;
