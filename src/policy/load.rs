//! Bounds the work that one list can add to looking up a name.

use super::glob::{Gram, grams};
use super::{Entity, Kind};
use crate::values::map::HashMap;

/// How many of a list's globs may be filed under one piece of fixed text.
const PER_PIECE: usize = 4;
/// How many may have no such place, and so be tried against every name.
pub const MAX_SLOW_GLOBS: usize = 100;
/// How many rules of a list may name one entity.
pub const MAX_COPIES: usize = 8;

/// Where each of a list's glob rules is filed. `None` is the place of the slow ones.
#[derive(Clone, Debug, Default)]
pub(super) struct Load {
    places: HashMap<Entity, Vec<Option<Gram>>>,
    taken: HashMap<Option<(Kind, Gram)>, usize>,
    globs: usize,
}

impl Load {
    pub fn globs(&self) -> usize {
        self.globs
    }

    fn taken(&self, entity: &Entity, place: Option<Gram>) -> usize {
        self.taken.get(&place.map(|gram| (entity.kind(), gram))).copied().unwrap_or(0)
    }

    fn place_for(&self, entity: &Entity) -> Option<Gram> {
        let rarest = grams(entity.text()).min_by_key(|gram| self.taken(entity, Some(**gram)));
        rarest.copied().filter(|gram| self.taken(entity, Some(*gram)) < PER_PIECE)
    }

    pub fn has_room_for(&self, entity: &Entity) -> bool {
        !entity.is_glob()
            || self.place_for(entity).is_some()
            || self.taken(entity, None) < MAX_SLOW_GLOBS
    }

    pub fn add(&mut self, entity: &Entity) {
        if entity.is_glob() {
            let place = self.place_for(entity);
            *self.taken.entry(place.map(|gram| (entity.kind(), gram))).or_default() += 1;
            self.places.entry(entity.clone()).or_default().push(place);
            self.globs += 1;
        }
    }

    pub fn remove(&mut self, entity: &Entity) {
        let Some(place) = self.places.get_mut(entity).and_then(Vec::pop) else { return };
        if self.places[entity].is_empty() {
            self.places.remove(entity);
        }
        let key = place.map(|gram| (entity.kind(), gram));
        match self.taken(entity, place) {
            0 | 1 => self.taken.remove(&key),
            taken => self.taken.insert(key, taken - 1),
        };
        self.globs -= 1;
    }
}
