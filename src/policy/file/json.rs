//! JSON: policy events as a room's state gives them, or an ACL's content. Programs write these,
//! so single rules are read as leniently as in a room.

use serde_json::json;
use serde_json::value::RawValue;

use super::{Broken, Entries, leave_out};
use crate::policy::{Entry, Kind, ListId, Malformed, Rule, Slot};
use crate::values::event::{Event, Object};

const SHAPES: &str =
    "expected an array of policy events, or an ACL's content with a \"deny\" array";

pub fn parse(list: &ListId, text: &str) -> Result<Entries, Broken> {
    let whole: &RawValue = serde_json::from_str(text).map_err(|error| {
        // Only a full parse knows a trailing comma for what it is.
        let error = serde_json::from_str::<serde_json::Value>(text).err().unwrap_or(error);
        Broken::at(error.line(), format!("not valid JSON ({error})"))
    })?;
    if let Ok(events) = serde_json::from_str::<Vec<&RawValue>>(whole.get()) {
        return from_events(list, text, &events);
    }
    let object: Object = serde_json::from_str(whole.get()).map_err(|_| Broken::at(1, SHAPES))?;
    if object.text("type").is_some_and(|kind| Slot::parse(&kind, "").is_some()) {
        return from_events(list, text, &[whole]);
    }
    let content = object.get("content").unwrap_or(object);
    content.get::<Vec<&RawValue>>("deny").ok_or_else(|| Broken::at(1, SHAPES))?;
    let entries = content.items::<String>("deny").into_iter().map(|entity| {
        let rule = Object::from(&json!({"entity": entity, "recommendation": "m.ban"}));
        let slot = Slot { kind: Kind::Server, key: entity.into(), family: 0 };
        (slot, Entry::from_content(list, Kind::Server, &rule))
    });
    let mut entries = entries.collect();
    for name in content.items::<String>("allow").iter().filter(|name| *name != "*") {
        leave_out(&mut entries, name, Malformed::Allowed);
    }
    Ok(entries)
}

fn from_events(list: &ListId, text: &str, events: &[&RawValue]) -> Result<Entries, Broken> {
    let mut entries = Entries::new();
    for (index, raw) in events.iter().enumerate() {
        let event: Object = serde_json::from_str(raw.get()).unwrap_or_default();
        let Some(event_type) = event.text("type") else {
            let offset = raw.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
            return Err(Broken::at(crate::values::decode::line_at(text, offset), SHAPES));
        };
        let key = event.text("state_key").unwrap_or_else(|| format!("#{index}"));
        let Some(slot) = Slot::parse(&event_type, &key) else { continue };
        let complete = Event::parse(raw.get()).and_then(|event| Entry::from_event(list, &event));
        entries.extend([complete.unwrap_or_else(|| {
            let entry = Entry::from_content(list, slot.kind, &event.object("content"));
            (slot, entry)
        })]);
    }
    Ok(entries)
}

pub fn write(rules: &[Rule]) -> String {
    let line = |rule: &Rule| {
        let slot = rule.slot();
        json!({"type": slot.event_type(), "state_key": slot.key, "content": rule.content()})
            .to_string()
    };
    format!("[\n{}\n]\n", rules.iter().map(line).collect::<Vec<_>>().join(",\n"))
}
