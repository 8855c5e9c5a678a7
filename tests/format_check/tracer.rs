//! A JSON deserializer that records which fields and variants a type declares and a value uses.
//!
//! Derived code passes its lists of names to `deserialize_struct` and `deserialize_enum`. Options
//! and collections are recorded too, because a null or empty one hides the types inside it.

use std::any::type_name;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{
    DeserializeSeed, EnumAccess, Error as _, IntoDeserializer, VariantAccess, Visitor,
};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::{Error, Result, Value};

use super::coverage::Coverage;

type Names = &'static [&'static str];

/// Deserializes one JSON value, and reports to a [`Coverage`].
pub(super) struct Tracer<'de> {
    json: &'de Value,
    /// The value's position within the nearest struct or enum, such as `Type.field[]`.
    position: String,
    coverage: &'de Coverage,
}

impl<'de> Tracer<'de> {
    pub(super) fn new(json: &'de Value, position: &str, coverage: &'de Coverage) -> Self {
        Self { json, position: position.to_owned(), coverage }
    }

    fn child(&self, json: &'de Value, position: String) -> Self {
        Self { json, position, coverage: self.coverage }
    }

    /// Visits an object. `fields` is empty if serde does not say which keys to expect.
    fn visit_object<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value> {
        let Value::Object(object) = self.json else {
            return Err(Error::custom(format_args!("{} is not an object", self.position)));
        };
        for field in fields {
            self.coverage.record(format!("{}.{field}", self.position), false);
        }

        let mut entries = Vec::new();
        for (key, json) in object {
            let position = format!("{}.{key}", self.position);
            self.coverage.record(position.clone(), true);
            entries.push((MapKey(key), self.child(json, position)));
        }
        MapDeserializer::new(entries.into_iter()).deserialize_any(visitor)
    }

    /// Visits an array. `suffix` gives what an element's index adds to the position.
    fn visit_array<V: Visitor<'de>>(
        self,
        suffix: fn(usize) -> String,
        visitor: V,
    ) -> Result<V::Value> {
        let Value::Array(array) = self.json else {
            return Err(Error::custom(format_args!("{} is not an array", self.position)));
        };
        let elements = array
            .iter()
            .enumerate()
            .map(|(index, json)| self.child(json, format!("{}{}", self.position, suffix(index))));
        SeqDeserializer::new(elements).deserialize_any(visitor)
    }

    fn visit_tuple<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.visit_array(|index| format!(".{index}"), visitor)
    }
}

impl<'de> Deserializer<'de> for Tracer<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.json {
            Value::Object(_) => self.visit_object(&[], visitor),
            Value::Array(_) => self.visit_array(|_| "[]".to_owned(), visitor),
            scalar => scalar.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        self.position.push('?');
        self.coverage.record(self.position.clone(), !self.json.is_null());
        if self.json.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let has_elements = self.json.as_array().is_some_and(|array| !array.is_empty());
        self.coverage.record(format!("{}[]", self.position), has_elements);
        self.deserialize_any(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let has_entries = self.json.as_object().is_some_and(|object| !object.is_empty());
        self.coverage.record(format!("{}{{}}", self.position), has_entries);
        self.visit_object(&[], visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _length: usize, visitor: V) -> Result<V::Value> {
        self.visit_tuple(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _length: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.visit_tuple(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _name: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value> {
        self.position = type_name::<V::Value>().to_owned();
        self.visit_object(fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let enum_name = type_name::<V::Value>();
        let (name, content) = match self.json {
            Value::String(name) => (name, &Value::Null),
            Value::Object(object) if object.len() == 1 => object.iter().next().unwrap(),
            other => return Err(Error::custom(format_args!("{other} is not a {enum_name}"))),
        };
        for variant in variants {
            self.coverage.record(format!("{enum_name}::{variant}"), variant == name);
        }
        let content = self.child(content, format!("{enum_name}::{name}.content"));
        visitor.visit_enum(TracedVariant { name, content })
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Error> for Tracer<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// An enum's value, split into the variant's name and the variant's content.
struct TracedVariant<'de> {
    name: &'de str,
    content: Tracer<'de>,
}

impl<'de> EnumAccess<'de> for TracedVariant<'de> {
    type Error = Error;
    type Variant = Tracer<'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Tracer<'de>)> {
        Ok((seed.deserialize(MapKey(self.name))?, self.content))
    }
}

impl<'de> VariantAccess<'de> for Tracer<'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        <()>::deserialize(self.json)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _length: usize, visitor: V) -> Result<V::Value> {
        self.visit_tuple(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value> {
        self.visit_object(fields, visitor)
    }
}

/// An object's key. JSON stores the keys of a map with integer keys as strings.
struct MapKey<'de>(&'de str);

impl<'de> Deserializer<'de> for MapKey<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_borrowed_str(self.0)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u64(self.0.parse().map_err(Error::custom)?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Error> for MapKey<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
