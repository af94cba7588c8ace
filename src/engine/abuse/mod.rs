//! Abuse reports. Each reported event gets one card in the management room.

mod cards;
mod direct;
mod synapse;

use super::feature::Handles;

pub fn start(handles: &Handles) {
    let cards = handles.add(cards::State::default());
    direct::start(handles, cards.clone());
    synapse::start(handles, cards);
}
