//! Today's public API in `proto/` keeps all that the released one has.

use std::collections::BTreeSet;
use std::path::Path;

use prost_types::{DescriptorProto, EnumDescriptorProto};

use crate::harness::{files, repository};

/// One line for each thing that a program may rely on.
fn promises(root: &Path) -> BTreeSet<String> {
    let sources = files(root).into_iter().filter(|path| path.extension().is_some_and(|it| it == "proto"));
    let mut lines = BTreeSet::new();
    for file in protox::compile(sources, [root]).unwrap().file {
        // Generated code is imported by the name of its file.
        let scope = format!("{}: {}", file.name(), file.package());
        for service in &file.service {
            lines.insert(format!("{scope}.{} is a service", service.name()));
            lines.extend(service.method.iter().map(|method| {
                let input = (method.input_type(), method.client_streaming());
                let output = (method.output_type(), method.server_streaming());
                format!("{scope}.{}.{} takes {input:?} and gives {output:?}", service.name(), method.name())
            }));
        }
        add_types(&scope, &file.message_type, &file.enum_type, &mut lines);
    }
    lines
}

fn add_types(scope: &str, messages: &[DescriptorProto], enums: &[EnumDescriptorProto], lines: &mut BTreeSet<String>) {
    for it in enums {
        lines.extend(
            it.value.iter().map(|value| format!("{scope}.{}.{} = {}", it.name(), value.name(), value.number())),
        );
    }
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        lines.insert(format!("{scope} is a message"));
        lines.extend(message.field.iter().map(|field| {
            let oneof = field.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let shape = (field.label(), field.r#type(), field.type_name(), field.json_name(), oneof);
            format!("{scope}.{} = {} is {shape:?}", field.name(), field.number())
        }));
        add_types(&scope, &message.nested_type, &message.enum_type, lines);
    }
}

#[test]
fn every_released_service_method_message_field_and_enum_value_is_kept() {
    let [released, today] = ["tests/released/proto", "proto"].map(|root| promises(&repository().join(root)));
    assert!(released.iter().any(|line| line.contains("tamarack.v1.Grant.access = 2")));
    let lost: Vec<_> = released.difference(&today).collect();
    assert!(lost.is_empty(), "removed or changed since the release: {lost:#?}");
}
