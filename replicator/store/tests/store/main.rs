//! The store on a real filesystem. Power loss is the simulation's job.

mod damage;
mod formats;
mod growth;
mod site;
