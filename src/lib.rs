mod acl;
mod decode;
mod digest;
mod event;
mod host;
mod plan;
mod policy;
mod recent;
mod reference;
mod room;
mod settings;
#[cfg(test)]
mod testing;
mod time;
