//! What all calls have in common.

use super::leases::Leases;
use crate::local::{Progress, Room, Scope};
use crate::log::Draft;
use calico_request::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The most keys, ids or queries in one call of a client, and the most hits for several queries. A client sends more in
/// parts.
pub(crate) const MAX_PART: usize = 4096;
pub(crate) const MAX_PART_HITS: usize = 1 << 18;

/// The most bytes of values or rows that a client gets for several keys or ids.
const MAX_PART_BYTES: usize = 16 << 20;

pub(crate) struct Context<'a, 'p> {
    pub scope: Scope<'a>,
    /// The changes of a write. They travel beside the call, so that they are not copied.
    pub draft: Draft,
    pub progress: Progress<'p>,
    pub leases: &'a Leases,
    pub is_client: bool,
}

impl Context<'_, '_> {
    pub(super) fn check_part(&self, items: usize, limit: usize) -> Result<()> {
        if self.is_client && items > limit {
            return Err(Error::invalid(format!("a client may ask for {limit} items at once")));
        }
        Ok(())
    }

    /// The bytes that the answer for so many `items` may take.
    pub(super) fn room(&self, items: usize) -> Room {
        Room(if self.is_client && items > 1 { MAX_PART_BYTES } else { usize::MAX })
    }
}

pub(crate) trait Call: Serialize {
    const TAG: u8;
    /// Whether it must not take effect twice.
    const WRITES: bool;
    type Answer: Serialize + DeserializeOwned;

    fn run(&self, context: Context<'_, '_>) -> Result<Self::Answer>;

    /// The answer of a write whose receipt has that outcome.
    fn answer_from(_outcome: u64) -> Option<Self::Answer> {
        None
    }
}

/// Does something with a call whose type is known only by its tag.
pub(crate) trait Visitor<'m> {
    type Output;

    fn visit<C: Call + Deserialize<'m>>(self) -> Self::Output;
}

/// Runs a call. If it is a write that `is_repeated`, and has taken effect, this gives its earlier answer.
#[inline]
pub(crate) fn run<C: Call>(
    call: &C,
    context: Context<'_, '_>,
    is_repeated: bool,
) -> Result<C::Answer> {
    if let Some(id) = context.scope.write.filter(|_| is_repeated)
        && let Some(outcome) = context.scope.engine.state.receipts.find(id)?
        && let Some(answer) = C::answer_from(outcome)
    {
        return Ok(answer);
    }
    call.run(context)
}

/// Defines each call's struct and what it does, and `visit`, which finds one by its tag. A write answers with a count.
macro_rules! calls {
    (
        writes { $($(#[$wdoc:meta])* $write:ident $(<$wl:lifetime>)? { $($wfield:ident: $wtype:ty),* } = $wrun:expr;)* }
        others { $($(#[$doc:meta])* $other:ident $(<$l:lifetime>)? { $($field:ident: $type:ty),* } -> $answer:ty = $run:expr;)* }
    ) => {
        enum Tag { $($write,)* $($other,)* }

        pub(crate) fn visit<'m, V: Visitor<'m>>(tag: u8, visitor: V) -> Option<V::Output> {
            $(if tag == Tag::$write as u8 { return Some(visitor.visit::<$write>()); })*
            $(if tag == Tag::$other as u8 { return Some(visitor.visit::<$other>()); })*
            None
        }

        $(calls!(@one $(#[$wdoc])* $write $(<$wl>)? { $($wfield: $wtype),* } -> usize = $wrun; true;
            fn answer_from(outcome: u64) -> Option<usize> { Some(outcome as usize) }
        );)*
        $(calls!(@one $(#[$doc])* $other $(<$l>)? { $($field: $type),* } -> $answer = $run; false;);)*
    };
    (@one $(#[$doc:meta])* $name:ident $(<$l:lifetime>)? { $($field:ident: $type:ty),* } -> $answer:ty = $run:expr; $writes:literal; $($more:item)?) => {
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub(crate) struct $name $(<$l>)? { $(pub $field: $type),* }

        impl $(<$l>)? Call for $name $(<$l>)? {
            const TAG: u8 = Tag::$name as u8;
            const WRITES: bool = $writes;
            type Answer = $answer;

            #[inline]
            fn run(&self, context: Context<'_, '_>) -> Result<$answer> {
                let run: fn(&Self, Context<'_, '_>) -> Result<$answer> = $run;
                run(self, context)
            }

            $($more)?
        }
    };
}
pub(super) use calls;
