#include "nbd/tools/plugin/plugin_protocol.h"

#include <nlohmann/json.hpp>

namespace varve {
namespace {

using PluginJson = nlohmann::json;

constexpr std::size_t kMaxHolderIdBytes = 256;

std::string text_of_reply(const PluginJson& reply) {
  return reply.dump(-1, ' ', false, PluginJson::error_handler_t::replace);
}

Result<std::string> text_field(const PluginJson& object, const std::string& key) {
  const auto found = object.find(key);
  if (found == object.end() || found->is_null()) return "";
  if (found->is_string()) return found->get<std::string>();
  return fail(Errc::invalid, "the value of {} is not text", quote(key));
}

PluginJson volume_entry(const std::string& name, const std::string& mount_point) {
  PluginJson volume{{"Name", name}};
  if (!mount_point.empty()) volume["Mountpoint"] = mount_point;
  return volume;
}

Result<PluginJson> act_on_volume(VolumeDriver& driver, std::string_view action,
                                 const PluginRequest& request) {
  const std::string& name = request.name;
  const auto nothing = [] { return PluginJson::object(); };
  const auto folder = [](const std::string& path) { return PluginJson{{"Mountpoint", path}}; };
  if (name.empty()) return fail(Errc::invalid, "the request names no volume");
  if (action == "Create") return driver.create(name, request.options).map(nothing);
  if (action == "Remove") return driver.remove(name).map(nothing);
  if (action == "Mount") return driver.mount(name, request.id).map(folder);
  if (action == "Unmount") return driver.unmount(name, request.id).map(nothing);
  if (action == "Path") return driver.mount_point(name).map(folder);
  VARVE_ASSERT(action == "Get");
  return driver.mount_point(name).map(
      [&](const std::string& path) { return PluginJson{{"Volume", volume_entry(name, path)}}; });
}

PluginJson list_volumes(const VolumeDriver& driver) {
  PluginJson volumes = PluginJson::array();
  for (const std::string& name : driver.names()) {
    volumes.push_back(volume_entry(name, driver.mount_point(name).value_or("")));
  }
  return {{"Volumes", volumes}, {"Err", ""}};
}

}  // namespace

Result<PluginRequest> parse_plugin_request(std::string_view text) {
  const PluginJson object = PluginJson::parse(text.empty() ? "null" : text, nullptr, false);
  if (!object.is_object() && !object.is_null())
    return fail(Errc::invalid, "the request is not a JSON object");
  const Result<std::string> name = text_field(object, "Name");
  VARVE_TRY(name);
  if (!name->empty()) VARVE_TRY(check_container_volume_name(*name));
  const Result<std::string> id = text_field(object, "ID");
  VARVE_TRY(id);
  if (id->size() > kMaxHolderIdBytes)
    return fail(Errc::invalid, "the ID is longer than {} bytes", kMaxHolderIdBytes);
  PluginRequest request{*name, *id};
  const auto options = object.find("Opts");
  if (options == object.end() || options->is_null()) return request;
  if (!options->is_object()) return fail(Errc::invalid, "'Opts' is not a JSON object");
  for (const auto& option : options->items()) {
    const Result<std::string> value = text_field(*options, option.key());
    VARVE_TRY(value);
    request.options[option.key()] = *value;
  }
  return request;
}

Result<std::string> answer_plugin_request(VolumeDriver& driver, std::string_view path,
                                          std::string_view text) {
  if (path == "/Plugin.Activate") return R"({"Implements":["VolumeDriver"]})";
  if (path == "/VolumeDriver.Capabilities") return R"({"Capabilities":{"Scope":"local"}})";
  if (path == "/VolumeDriver.List") return text_of_reply(list_volumes(driver));
  for (const std::string_view action : {"Create", "Remove", "Mount", "Unmount", "Path", "Get"}) {
    if (path != fmt::format("/VolumeDriver.{}", action)) continue;
    const Result<PluginRequest> request = parse_plugin_request(text);
    VARVE_TRY(request);
    Result<PluginJson> reply = act_on_volume(driver, action, *request);
    // Whatever the store has answered, the path exists.
    if (!reply && reply.error().code == Errc::unsupported) reply.error().code = Errc::invalid;
    VARVE_TRY(reply);
    (*reply)["Err"] = "";
    return text_of_reply(*reply);
  }
  return fail(Errc::unsupported, "a volume plugin has no path {}", quote(path));
}

std::string plugin_error_reply(const Error& error) {
  return text_of_reply({{"Err", error.message}});
}

}  // namespace varve
