//! Acts on what members do: protections and raids, prevention, redaction, lockdowns and gates.

mod expected;
pub mod gate;
pub mod lockdown;
mod mutes;
pub mod prevent;
pub mod raid;
pub mod redact;
pub mod screening;
pub mod undo;

use self::gate::Gates;
use self::lockdown::Lockdowns;
use self::raid::Raids;
use self::redact::Redactions;
use self::screening::Screening;
use self::undo::Undo;
use super::feature::Handles;

pub struct Defend {
    pub redactions: Redactions,
    pub lockdowns: Lockdowns,
    pub gates: Gates,
    pub raids: Raids,
    pub screening: Screening,
    pub undo: Undo,
    pub posts: prevent::Posts,
}

pub fn start(handles: &Handles) -> Defend {
    let redactions = handles.add(redact::State::default());
    let lockdowns = handles.add(lockdown::State::default());
    handles.add(mutes::Mutes);
    let raids = raid::start(handles);
    let screening = screening::start(handles, raids.clone(), redactions.clone(), lockdowns.clone());
    let undo = undo::start(handles, screening.clone(), lockdowns.clone());
    Defend {
        posts: prevent::start(handles, &screening),
        redactions,
        lockdowns,
        gates: handles.add(gate::State::default()),
        raids,
        screening,
        undo,
    }
}
