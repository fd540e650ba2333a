// `varve import` of what is cut short, or is no disk image.

#include "tests/nbd/tools/cli/image_test.h"

namespace varve::test {
namespace {

class BadImageTest : public ImageTest {
 protected:
  void must(const std::string& command) const {
    const Outcome outcome = shell("PATH=$PATH:/usr/sbin; " + command);
    EXPECT_EQ(outcome.status, 0) << command << ": " << outcome;
  }
  /// Imports `made` over the volume "disk".
  [[nodiscard]] Outcome import_made(const Arguments& options = {}) const {
    return attempt("import", Arguments{"disk", made, "--force"} + options);
  }
  void expect_untouched() const {
    const Json volume = json("stat", {"disk"});
    EXPECT_EQ(volume.at("logical_bytes"), 0);
    EXPECT_EQ(volume.at("volumes").at(0).at("incomplete"), false);
  }

  std::string made = scratch.path("made");
};

TEST_F(BadImageTest, ADiskImageThatLacksDataOrTablesIsRefusedBeforeAnyWrite) {
  for (const std::string format :
       {"qcow2", "qcow2 -c", "qcow2 -o extended_l2=on", "qcow2 -o compat=0.10,cluster_size=512",
        "qcow", "qcow -c", "qed", "vdi", "vmdk", "vmdk -o subformat=streamOptimized"}) {
    // qemu-img 7.2 exits with 1 after it has written a compressed qcow image.
    must("rm -f made; qemu-img convert -f raw -O " + format + " image made; test -s made");
    const std::string whole = read_file(made);
    text("import", {"whole", made, "--force"});
    EXPECT_TRUE(same_bytes(exported("whole"), data)) << format;
    for (const std::size_t length :
         {whole.find_last_not_of('\0') - 512, whole.size() / 2, 1024UL}) {
      write_file(made, whole.substr(0, length));
      EXPECT_TRUE(refused(import_made(), "cut short")) << format << " at " << length;
    }
  }
  for (const std::string format : {"vhdx", "vpc"}) {
    must("qemu-img convert -f raw -O " + format + " image made");
    write_file(made, read_file(made).substr(0, read_file(made).size() / 2));
    EXPECT_TRUE(refused(import_made(), "cannot be read")) << format;
  }
  expect_untouched();
}

TEST_F(BadImageTest, TheFilesThatAnImageNamesMustBeThereAndWhole) {
  must("qemu-img convert -O qcow2 image base && qemu-img create -f qcow2 -b base -F qcow2 made");
  text("import", {"whole", made, "--allow-backing"});
  must("truncate -s 500k base");
  EXPECT_TRUE(refused(import_made({"--allow-backing"}), "base' is cut short"));
  must("rm base");
  EXPECT_TRUE(refused(import_made({"--allow-backing"}), "backing file"));

  for (const auto& [options, part] : {std::pair{"qcow2 -o data_file=$PWD/side", "side"},
                                      {"vmdk -o subformat=monolithicFlat", "made-flat"},
                                      {"vmdk -o subformat=twoGbMaxExtentSparse", "made-s001"}}) {
    must(std::string("rm -f made; qemu-img convert -O ") + options + " image made");
    text("import", {"whole", made, "--allow-backing", "--force"});
    must(std::string("truncate -s 500k ") + part);
    EXPECT_TRUE(refused(import_made({"--allow-backing"}), "cut short")) << options;
  }
  expect_untouched();

  must("qemu-img create -f qcow2 -b image -F raw made && truncate -s 500k image");
  const Outcome warned = import_made({"--allow-backing"});
  EXPECT_EQ(warned.status, 0);
  EXPECT_TRUE(has_words(warned.err, "has only 512000 of the image's"));
}

TEST_F(BadImageTest, ARawImageMustBeAsLongAsItsContentsSay) {
  for (const auto& [size, maker] : {std::pair{"8M", "mkfs.ext4 -q made"},
                                    {"300M", "mkfs.xfs -q made"},
                                    {"120M", "mkfs.btrfs -q made"},
                                    {"8M", "echo , | sfdisk -q made"},
                                    {"8M", "echo label: gpt | sfdisk -q made"},
                                    {"0", "tar -cf made image"}}) {
    must(std::string("rm -f made; truncate -s ") + size + " made && " + maker);
    text("import", {"whole", made, "--force"});
    must("truncate -s 600k made");
    EXPECT_TRUE(refused(import_made(), "cut short")) << maker;
    EXPECT_TRUE(refused(shell(R"(cat made | varve import "$store" new -)"), "cut short")) << maker;
    text("import", {"whole", made, "--force", "--raw"});
  }
  EXPECT_TRUE(refused(
      shell(R"(export store PATH; nbdkit -U - file made --run 'varve import "$store" new "$uri"')"),
      "cut short"));
  must(R"(tar -c image | varve import "$store" whole - --force)");
  EXPECT_EQ(json("list").at("volumes").size(), 2);
  expect_untouched();
}

TEST_F(BadImageTest, WhatIsPlainlyNoDiskImageIsNamed) {
  const std::vector<std::pair<std::string, std::string>> files{
      {"\n<!DOCTYPE html>\n<title>404</title>", "an HTML page"},
      {"<?xml version=\"1.0\"?><Error>AccessDenied</Error>", "an XML document"},
      {R"({"message": "Not Found"})", "a JSON document"},
      {"PK\3\4" + noise(5000, 1), "a zip archive"},
      {"WithouFreSpacExt" + zeroes(5000), "Parallels"},
      {read_file(store).substr(0, kMiB), "a Varve store"}};
  for (const auto& [contents, name] : files) {
    write_file(made, contents);
    EXPECT_TRUE(refused(import_made(), name));
    EXPECT_TRUE(refused(shell(R"(varve import "$store" new - < <(cat made))"), name));
    text("import", {name, made, "--raw"});
    EXPECT_TRUE(same_bytes(exported(name), contents));
  }
  expect_untouched();
}

}  // namespace
}  // namespace varve::test
