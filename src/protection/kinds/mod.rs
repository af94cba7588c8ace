//! One file for each protection.

mod churn;
mod duplicates;
mod first_message;
mod flood;
mod join_wave;
mod length;
mod links;
mod media;
mod mentions;
mod newcomers;
mod reporters;
mod words;

use super::Declaration;

pub static ALL: [&Declaration; 12] = [
    &flood::DECLARATION,
    &mentions::DECLARATION,
    &words::DECLARATION,
    &links::DECLARATION,
    &length::DECLARATION,
    &first_message::DECLARATION,
    &media::DECLARATION,
    &duplicates::DECLARATION,
    &churn::DECLARATION,
    &join_wave::DECLARATION,
    &newcomers::DECLARATION,
    &reporters::DECLARATION,
];
