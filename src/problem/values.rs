//! Values that can be written in more than one form, with errors that say which forms.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserialize, Deserializer, Error, IntoDeserializer, MapAccess, SeqAccess, Unexpected, Visitor};
use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

/// A number, or an expression in quotes.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
#[serde(untagged)]
pub enum Expr {
    Number(f64),
    Text(String),
}

impl<'de> Deserialize<'de> for Expr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Expr, D::Error> {
        struct Scalar;
        impl Visitor<'_> for Scalar {
            type Value = Expr;
            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a number, or an expression in quotes")
            }
            fn visit_i64<E: Error>(self, value: i64) -> Result<Expr, E> {
                Ok(Expr::Number(value as f64))
            }
            fn visit_f64<E: Error>(self, value: f64) -> Result<Expr, E> {
                if value.is_nan() { Err(E::custom("nan is not a usable value")) } else { Ok(Expr::Number(value)) }
            }
            fn visit_str<E: Error>(self, text: &str) -> Result<Expr, E> {
                Ok(Expr::Text(text.into()))
            }
        }
        deserializer.deserialize_any(Scalar)
    }
}

/// A whole number, which may be written as `1e6`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count(pub u64);

impl JsonSchema for Count {
    fn schema_name() -> Cow<'static, str> {
        "Count".into()
    }
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "integer", "minimum": 0 })
    }
    fn inline_schema() -> bool {
        true
    }
}

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Count, D::Error> {
        struct Whole;
        impl Visitor<'_> for Whole {
            type Value = Count;
            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a whole number, 0 or more")
            }
            fn visit_i64<E: Error>(self, value: i64) -> Result<Count, E> {
                u64::try_from(value).map(Count).map_err(|_| E::invalid_value(Unexpected::Signed(value), &self))
            }
            fn visit_f64<E: Error>(self, value: f64) -> Result<Count, E> {
                let whole = value.fract() == 0.0 && (0.0..9e15).contains(&value);
                if whole { Ok(Count(value as u64)) } else { Err(E::invalid_value(Unexpected::Float(value), &self)) }
            }
        }
        deserializer.deserialize_any(Whole)
    }
}

/// Gives a type that is either an `Expr` or one compound form a reader that keeps the compound form's own errors.
macro_rules! expr_or {
    ($type:ident, $plain:ident, $expecting:literal, $visit:ident($access:ident, $reader:ident) => $compound:ident) => {
        impl<'de, T: Deserialize<'de>> Deserialize<'de> for $type<T> {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Either<T>(PhantomData<T>);
                impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
                    type Value = $type<T>;
                    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                        f.write_str($expecting)
                    }
                    fn visit_i64<E: Error>(self, value: i64) -> Result<Self::Value, E> {
                        self.visit_f64(value as f64)
                    }
                    fn visit_f64<E: Error>(self, value: f64) -> Result<Self::Value, E> {
                        Expr::deserialize(value.into_deserializer()).map($type::$plain)
                    }
                    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
                        Ok($type::$plain(Expr::Text(text.into())))
                    }
                    fn $visit<A: $access<'de>>(self, access: A) -> Result<Self::Value, A::Error> {
                        Deserialize::deserialize($reader::new(access)).map($type::$compound)
                    }
                }
                deserializer.deserialize_any(Either(PhantomData))
            }
        }
    };
}

#[derive(Clone, Debug, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub enum ShortOrLong<T> {
    Short(Expr),
    Long(T),
}
expr_or!(ShortOrLong, Short, "a number, an expression in quotes, or a table", visit_map(MapAccess, MapAccessDeserializer) => Long);

#[derive(Clone, Debug, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub enum OneOrMany<T> {
    One(Expr),
    Many(Vec<T>),
}
expr_or!(OneOrMany, One, "a number, text in quotes, or an array", visit_seq(SeqAccess, SeqAccessDeserializer) => Many);

/// A number, an expression in quotes, a list of such values, or a CSV file of numbers with no header.
#[derive(Clone, Debug, JsonSchema)]
#[serde(untagged)]
pub enum Values {
    One(Expr),
    List(Vec<Values>),
    File(InFile),
}

#[derive(Clone, Debug, serde::Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct InFile {
    /// Relative to the problem file. One row or one column is a vector.
    pub file: String,
}

impl<'de> Deserialize<'de> for Values {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Values, D::Error> {
        Ok(match ValuesOr::deserialize(deserializer)? {
            ValuesOr::Short(values) => values,
            ValuesOr::Long(file) => Values::File(file),
        })
    }
}

#[derive(Clone, Debug, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub enum ValuesOr<T> {
    Short(Values),
    Long(T),
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for ValuesOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Any<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Any<T> {
            type Value = ValuesOr<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a number, an expression in quotes, a list or a table")
            }

            fn visit_i64<E: Error>(self, value: i64) -> Result<Self::Value, E> {
                self.visit_f64(value as f64)
            }

            fn visit_f64<E: Error>(self, value: f64) -> Result<Self::Value, E> {
                Expr::deserialize(value.into_deserializer()).map(|one| ValuesOr::Short(Values::One(one)))
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
                Ok(ValuesOr::Short(Values::One(Expr::Text(text.into()))))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, access: A) -> Result<Self::Value, A::Error> {
                Deserialize::deserialize(SeqAccessDeserializer::new(access))
                    .map(|list| ValuesOr::Short(Values::List(list)))
            }

            fn visit_map<A: MapAccess<'de>>(self, access: A) -> Result<Self::Value, A::Error> {
                Deserialize::deserialize(MapAccessDeserializer::new(access)).map(ValuesOr::Long)
            }
        }
        deserializer.deserialize_any(Any(PhantomData))
    }
}

impl OneOrMany<Expr> {
    pub fn items(&self) -> &[Expr] {
        match self {
            OneOrMany::One(one) => std::slice::from_ref(one),
            OneOrMany::Many(all) => all,
        }
    }
}
