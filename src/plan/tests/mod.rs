mod harm;
mod harm_properties;
mod plans;
mod properties;
