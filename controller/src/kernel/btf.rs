//! Finds the fields of each map's key and value in the type information (BTF) that the compiler put into the embedded
//! object, so that no list of them has to be kept by hand. The format is in the kernel's Documentation/bpf/btf.rst.

use std::{collections::BTreeMap, ffi::CStr};

use anyhow::{Context, Result};
use aya_obj::{Map, Object};
use baton_schema::LAYOUT_VERSION;

use super::layout::{Field, Layout};

// The kinds of type.
const INT: u32 = 1;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
const RESTRICT: u32 = 11;
const FUNC_PROTO: u32 = 13;
const VAR: u32 = 14;
const DATASEC: u32 = 15;
const DECL_TAG: u32 = 17;
const ENUM64: u32 = 19;

/// The layouts of the named maps, in their order.
pub fn layouts(object: &[u8], names: &[&str]) -> Result<Vec<Layout>> {
    let object = Object::parse(object)?;
    let bytes = object.btf.as_ref().context("the embedded programs have no BTF")?.to_bytes();
    let words: Vec<u32> = bytes.as_chunks().0.iter().copied().map(u32::from_ne_bytes).collect();
    let types = Types::parse(&bytes, &words).context("the embedded programs' BTF is cut short")?;
    let layout = |name: &str| {
        let map @ Map::Btf(typed) = object.maps.get(name)? else { return None };
        let mut fields = BTreeMap::new();
        let key_bytes = types.flatten(typed.def.btf_key_type_id, "key", 0, &mut fields)?;
        let value_bytes = types.flatten(typed.def.btf_value_type_id, "value", key_bytes, &mut fields)?;
        Some(Layout { map: name.into(), version: LAYOUT_VERSION, kind: map.map_type(), key_bytes, value_bytes, fields })
    };
    names.iter().map(|name| layout(name).with_context(|| format!("map {name} does not hold plain data"))).collect()
}

struct Types<'a> {
    /// By id, which starts at 1.
    all: Vec<Type<'a>>,
    strings: &'a [u8],
}

struct Type<'a> {
    kind: u32,
    size_or_type: u32,
    details: &'a [u32],
}

impl<'a> Types<'a> {
    fn parse(bytes: &'a [u8], words: &'a [u32]) -> Option<Self> {
        let [_, header, types_at, types_length, strings_at] = words.first_chunk()?.map(|word| word as usize);
        let mut rest = words.get((header + types_at) / 4..)?.get(..types_length / 4)?;
        let mut all = Vec::new();
        while let Some((&[_name, info, size_or_type], after)) = rest.split_first_chunk() {
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let length = match kind {
                INT | VAR | DECL_TAG => 1,
                ARRAY => 3,
                ENUM | FUNC_PROTO => 2 * count,
                STRUCT | UNION | DATASEC | ENUM64 => 3 * count,
                _ => 0,
            };
            all.push(Type { kind, size_or_type, details: after.get(..length)? });
            rest = &after[length..];
        }
        Some(Self { all, strings: bytes.get(header + strings_at..)? })
    }

    fn get(&self, id: u32) -> Option<&Type<'a>> {
        self.all.get(id.checked_sub(1)? as usize)
    }

    /// Adds the numbers and byte strings that a value of this type is made of, and returns its size.
    fn flatten(&self, id: u32, path: &str, offset: usize, fields: &mut BTreeMap<String, Field>) -> Option<usize> {
        let found = self.get(id)?;
        let mut leaf = |bytes, is_number| {
            if !path.contains(".padding") {
                fields.insert(path.into(), Field { offset, bytes, is_number });
            }
            Some(bytes)
        };
        match (found.kind, found.details) {
            (INT | ENUM, _) => leaf(found.size_or_type as usize, found.size_or_type <= u64::BITS / 8),
            (ARRAY, &[item, _, count]) if self.get(item).is_some_and(|it| (it.kind, it.size_or_type) == (INT, 1)) => {
                leaf(count as usize, false)
            }
            (ARRAY, &[item, _, count]) => (0..count).try_fold(0, |size, index| {
                Some(size + self.flatten(item, &format!("{path}.{index}"), offset + size, fields)?)
            }),
            (STRUCT, members) => {
                for &[name, member, bits] in members.as_chunks().0 {
                    let name = CStr::from_bytes_until_nul(self.strings.get(name as usize..)?).ok()?.to_str().ok()?;
                    // A newtype goes by the name of what it wraps.
                    let path = if name == "__0" { path.into() } else { format!("{path}.{name}") };
                    self.flatten(member, &path, offset + bits as usize / 8, fields)?;
                }
                Some(found.size_or_type as usize)
            }
            (TYPEDEF..=RESTRICT, _) => self.flatten(found.size_or_type, path, offset, fields),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use baton_schema::{Client, Flow, FlowKey, Mac};

    use super::*;
    use crate::kernel::{load::OBJECT, pins::PINNED};

    #[test]
    fn the_layouts_are_those_of_the_schema() {
        let all = layouts(OBJECT, &PINNED).unwrap();
        let [flows, clients] = ["FLOWS", "CLIENTS"].map(|name| all.iter().find(|layout| layout.map == name).unwrap());
        assert_eq!((flows.key_bytes, flows.value_bytes), (size_of::<FlowKey>(), size_of::<Flow>()));
        for (layout, name, offset, bytes, is_number) in [
            (flows, "key.remote_port", offset_of!(FlowKey, remote_port), 2, true),
            (flows, "value.owner", size_of::<FlowKey>() + offset_of!(Flow, owner), 4, true),
            (clients, "key", 0, 6, false),
            (clients, "value.servers.2", size_of::<Mac>() + offset_of!(Client, servers) + 8, 4, true),
            (clients, "value.port.gateway_mac", size_of::<Mac>() + offset_of!(Client, port.gateway_mac), 6, false),
        ] {
            assert_eq!(layout.fields.get(name), Some(&Field { offset, bytes, is_number }), "{name}");
        }
    }
}
