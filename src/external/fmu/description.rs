//! The few parts of `modelDescription.xml` that a simulation needs, for both versions of the standard.

use crate::error::suggestion;
use crate::expr::array_name;
use crate::model::Outline;
use crate::problem::Interface;
use roxmltree::Node;

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub reference: u32,
    /// The type's name in the standard, such as `Real` or `Int32`.
    pub kind: String,
    pub causality: String,
    pub variability: String,
    pub start: Option<String>,
    /// Each a length, or the reference of the structural parameter that holds it.
    dimensions: Vec<Result<usize, u32>>,
}

/// What model exchange needs besides.
#[derive(Clone, Debug)]
pub struct Exchange {
    /// The references of the continuous states, in the order of their vector.
    pub states: Vec<u32>,
    /// In FMI 2. An FMU of FMI 3 is asked.
    pub indicators: usize,
}

#[derive(Clone, Debug)]
pub struct Description {
    pub is_version_3: bool,
    pub name: String,
    pub token: String,
    pub identifier: String,
    pub has_variable_step: bool,
    pub is_once_per_process: bool,
    /// `None` for co-simulation.
    pub exchange: Option<Exchange>,
    inner_step: Option<f64>,
    usual_step: Option<f64>,
    /// The folder of its library.
    pub platform: String,
    pub variables: Vec<Variable>,
}

/// What the problem file wants to do with a variable.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Input,
    Parameter,
    State,
    Output,
}

/// The folders that a library may be in. FMI 2's own names say nothing of the processor.
pub fn platform_folders(is_version_3: bool, processor: &str, system: &str) -> Vec<String> {
    let system = if system == "macos" { "darwin" } else { system };
    let bits = if processor.ends_with("64") { 64 } else { 32 };
    let (tuple, old) = (format!("{processor}-{system}"), format!("{}{bits}", system.replace("windows", "win")));
    if is_version_3 {
        vec![tuple]
    } else if processor.starts_with("x86") {
        vec![old, tuple]
    } else {
        vec![tuple, old]
    }
}

impl Description {
    /// With no interface `wanted`, co-simulation is preferred.
    pub fn parse(xml: &str, wanted: Option<Interface>) -> Result<Description, String> {
        let tree = roxmltree::Document::parse(xml)
            .map_err(|cause| format!("its modelDescription.xml is not valid XML: {cause}"))?;
        let root = tree.root_element();
        let child = |name: &str| root.children().find(|node| node.has_tag_name(name));
        let version = root.attribute("fmiVersion").unwrap_or("unknown");
        if !version.starts_with("2.") && !version.starts_with("3.") {
            return Err(format!("its FMI version is {version}; export it as FMI 2.0 or 3.0"));
        }
        let interface = chosen_interface(child("CoSimulation"), child("ModelExchange"), wanted)?;
        let is_exchange = interface.has_tag_name("ModelExchange");
        let step = |node: Option<Node>, name: &str| {
            node?.attribute(name)?.trim().parse().ok().filter(|step: &f64| *step > 0.0 && step.is_finite())
        };
        let flag = |name: &str| matches!(interface.attribute(name), Some("true" | "1"));
        let identifier = interface
            .attribute("modelIdentifier")
            .filter(|name| crate::expr::is_name(&format!("_{}", name.replace('-', "_"))));
        let is_version_3 = version.starts_with("3.");
        let listed = child("ModelVariables").into_iter().flat_map(|list| list.children()).filter(Node::is_element);
        let indicators =
            root.attribute("numberOfEventIndicators").and_then(|text| text.trim().parse().ok()).unwrap_or(0);
        let states = || continuous_states(&listed.clone().collect::<Vec<_>>(), child("ModelStructure"), is_version_3);
        Ok(Description {
            exchange: is_exchange
                .then(|| states().map(|states| Exchange { states, indicators }).ok_or("its list of states is faulty"))
                .transpose()?,
            inner_step: step(Some(interface), "fixedInternalStepSize"),
            usual_step: step(child("DefaultExperiment"), "stepSize"),
            platform: String::new(),
            is_version_3,
            name: root.attribute("modelName").unwrap_or_default().into(),
            token: root.attribute(if is_version_3 { "instantiationToken" } else { "guid" }).unwrap_or_default().into(),
            identifier: identifier.ok_or("its modelIdentifier is missing or is not a plain name")?.into(),
            has_variable_step: is_exchange || flag("canHandleVariableCommunicationStepSize"),
            is_once_per_process: flag("canBeInstantiatedOnlyOncePerProcess"),
            variables: listed.map(|node| variables(node, is_version_3)).collect::<Result<Vec<_>, _>>()?.concat(),
        })
    }

    fn platforms(&self) -> Vec<String> {
        platform_folders(self.is_version_3, std::env::consts::ARCH, std::env::consts::OS)
    }

    /// Chooses among them, or else takes the first. Returns whether any `exists`.
    pub fn choose_platform(&mut self, exists: impl Fn(&str) -> bool) -> bool {
        let platforms = self.platforms();
        let found = platforms.iter().any(|platform| {
            self.platform.clone_from(platform);
            exists(&self.binary())
        });
        if !found {
            self.platform.clone_from(&platforms[0]);
        }
        found
    }

    /// The library's path inside the FMU.
    pub fn binary(&self) -> String {
        format!("binaries/{}/{}.{}", self.platform, self.identifier, std::env::consts::DLL_EXTENSION)
    }

    /// Each dimension's length as the file has it, and the structural parameter that may replace that.
    pub fn dimensions(&self, variable: &Variable) -> Vec<(usize, Option<String>)> {
        let of = |reference: u32| {
            let own = self.variables.iter().find(|own| own.reference == reference);
            (own.and_then(|own| own.start.as_ref()?.trim().parse().ok()).unwrap_or(0), own.map(|own| own.name.clone()))
        };
        variable.dimensions.iter().map(|dimension| dimension.map_or_else(of, |length| (length, None))).collect()
    }

    pub fn outline(&self) -> Outline {
        let arrays = self
            .variables
            .iter()
            .filter(|own| !own.dimensions.is_empty())
            .map(|own| (own.name.clone(), self.dimensions(own)));
        let fixed_step = self.inner_step.or(self.usual_step).filter(|_| !self.has_variable_step);
        Outline { arrays: arrays.collect(), inner_step: self.inner_step, fixed_step }
    }

    /// A number, or the array that has an element of this name.
    pub fn find(&self, name: &str, purpose: Use) -> Result<&Variable, String> {
        let array = || self.variables.iter().find(|own| own.name == array_name(name) && !own.dimensions.is_empty());
        let Some(variable) = self.variables.iter().find(|variable| variable.name == name).or_else(array) else {
            let hint = suggestion(name, self.variables.iter().map(|variable| variable.name.as_str()));
            return Err(format!("the FMU has no variable `{name}` (`validate` lists them){hint}"));
        };
        let (causality, variability) = (variable.causality.as_str(), variable.variability.as_str());
        let fault = match purpose {
            _ if matches!(variable.kind.as_str(), "String" | "Binary" | "Clock") => "is not a single number",
            Use::Output => return Ok(variable),
            Use::Input if causality == "input" || (causality, variability) == ("parameter", "tunable") => {
                return Ok(variable);
            }
            Use::Input if causality == "parameter" => {
                "is a fixed parameter, which cannot change in time; list it under `parameters`"
            }
            Use::Input => "is neither an input nor a tunable parameter",
            Use::State if self.exchange.as_ref().is_some_and(|own| own.states.contains(&variable.reference)) => {
                return Ok(variable);
            }
            Use::Parameter | Use::State if variability == "constant" || variable.start.is_none() => {
                "is constant or calculated, so it cannot be set"
            }
            Use::Parameter | Use::State => return Ok(variable),
        };
        Err(format!("the FMU's variable `{name}` {fault}"))
    }
}

fn chosen_interface<T>(
    co_simulation: Option<T>,
    exchange: Option<T>,
    wanted: Option<Interface>,
) -> Result<T, &'static str> {
    match (co_simulation, exchange, wanted) {
        (None, None, _) => Err("it has neither co-simulation nor model exchange"),
        (Some(own), _, None | Some(Interface::CoSimulation)) => Ok(own),
        (_, Some(own), None | Some(Interface::ModelExchange)) => Ok(own),
        (None, ..) => Err("it has only model exchange, and `interface` asks for co-simulation"),
        (_, None, _) => Err("it has only co-simulation, and `interface` asks for model exchange"),
    }
}

fn number(node: Node, attribute: &str) -> Option<u32> {
    node.attribute(attribute)?.trim().parse().ok()
}

/// The structure lists the derivatives, and each of those names its state: in FMI 2 by position, and in 3 by reference.
fn continuous_states(listed: &[Node], structure: Option<Node>, is_version_3: bool) -> Option<Vec<u32>> {
    let entries = structure.into_iter().flat_map(|own| own.descendants());
    if is_version_3 {
        let state = |entry: Node| {
            number(
                *listed.iter().find(|own| number(**own, "valueReference") == number(entry, "valueReference"))?,
                "derivative",
            )
        };
        return entries.filter(|own| own.has_tag_name("ContinuousStateDerivative")).map(state).collect();
    }
    let at = |position: u32| listed.get((position as usize).checked_sub(1)?).copied();
    let state = |entry: Node| {
        number(at(number(at(number(entry, "index")?)?.first_element_child()?, "derivative")?)?, "valueReference")
    };
    entries
        .filter(|own| own.has_tag_name("Unknown") && own.parent().is_some_and(|list| list.has_tag_name("Derivatives")))
        .map(state)
        .collect()
}

/// A variable under its own name and each of its aliases.
fn variables(node: Node, is_version_3: bool) -> Result<Vec<Variable>, String> {
    let typed = if is_version_3 { Some(node) } else { node.children().find(Node::is_element) };
    let reference = node.attribute("valueReference").and_then(|text| text.trim().parse().ok());
    let ((typed, name), reference) = typed
        .zip(node.attribute("name"))
        .zip(reference)
        .ok_or("one of its variables lacks a name, a type or a value reference")?;
    let causality = node.attribute("causality").unwrap_or("local");
    let variable = |name: &str| Variable {
        name: name.into(),
        reference,
        kind: typed.tag_name().name().into(),
        causality: causality.into(),
        variability: node
            .attribute("variability")
            .unwrap_or(match typed.tag_name().name() {
                _ if !is_version_3 => "continuous",
                _ if causality.ends_with("arameter") => "fixed",
                "Float32" | "Float64" => "continuous",
                _ => "discrete",
            })
            .into(),
        start: typed.attribute("start").map(String::from),
        dimensions: node
            .children()
            .filter(|child| child.has_tag_name("Dimension"))
            .map(|own| {
                number(own, "start")
                    .map(|length| length as usize)
                    .ok_or(number(own, "valueReference").unwrap_or(u32::MAX))
            })
            .collect(),
    };
    let aliases =
        node.children().filter(|child| child.has_tag_name("Alias")).filter_map(|alias| alias.attribute("name"));
    Ok([name].into_iter().chain(aliases).map(variable).collect())
}

#[cfg(test)]
mod tests {
    use super::{Description, platform_folders};

    fn described(version: &str, variables: &str) -> Description {
        let xml = format!(
            "<fmiModelDescription fmiVersion='{version}'><CoSimulation modelIdentifier='m'/><ModelVariables>{variables}</ModelVariables></fmiModelDescription>"
        );
        Description::parse(&xml, None).unwrap()
    }

    // The expected names and defaults are those that FMPy uses.
    #[test]
    fn a_library_for_arm_is_found_under_either_name() {
        assert_eq!(platform_folders(false, "aarch64", "macos"), ["aarch64-darwin", "darwin64"]);
        assert_eq!(platform_folders(false, "x86_64", "windows")[0], "win64");
        assert_eq!(platform_folders(true, "aarch64", "linux"), ["aarch64-linux"]);
    }

    #[test]
    fn the_default_variability_follows_the_version_the_type_and_the_causality() {
        let new = "<Float64 name='a' valueReference='0'/><Int32 name='b' valueReference='1'/><Float64 name='c' valueReference='2' causality='parameter'/>";
        let found: Vec<String> = described("3.0", new).variables.into_iter().map(|own| own.variability).collect();
        assert_eq!(found, ["continuous", "discrete", "fixed"]);
        let old = described("2.0", "<ScalarVariable name='a' valueReference='0'><Integer/></ScalarVariable>");
        assert_eq!(old.variables[0].variability, "continuous");
    }
}
