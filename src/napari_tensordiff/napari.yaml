name: napari-tensordiff
display_name: Tensor diffusion
categories: [Image Processing]
contributions:
  commands:
    - id: napari-tensordiff.denoise
      title: Denoise
      python_name: napari_tensordiff.widgets.denoise:Denoise
    - id: napari-tensordiff.folder
      title: Denoise folder
      python_name: napari_tensordiff.widgets.batch:DenoiseFolder
    - id: napari-tensordiff.tensor_tv
      title: Tensor TV
      python_name: napari_tensordiff.widgets.denoise:TensorTVDenoise
    - id: napari-tensordiff.beltrami
      title: Generalized Beltrami
      python_name: napari_tensordiff.widgets.denoise:BeltramiDenoise
    - id: napari-tensordiff.trace
      title: Trace PDE
      python_name: napari_tensordiff.widgets.denoise:TraceDenoise
    - id: napari-tensordiff.structure_tensor
      title: Structure tensor
      python_name: napari_tensordiff.widgets.structure:StructureTensor
    - id: napari-tensordiff.inpaint
      title: Inpaint
      python_name: napari_tensordiff.widgets.applications:Inpaint
    - id: napari-tensordiff.magnify
      title: Magnify
      python_name: napari_tensordiff.widgets.applications:Magnify
    - id: napari-tensordiff.flow
      title: Flow picture
      python_name: napari_tensordiff.widgets.applications:FlowPicture
    - id: napari-tensordiff.read
      title: Open an image with its axes and spacing
      python_name: napari_tensordiff.widgets.opening:get_reader
    - id: napari-tensordiff.write_tiff
      title: Save as OME-TIFF
      python_name: napari_tensordiff.widgets.saving:write_tiff
    - id: napari-tensordiff.write_zarr
      title: Save as OME-Zarr
      python_name: napari_tensordiff.widgets.saving:write_zarr
    - id: napari-tensordiff.write_nifti
      title: Save as NIfTI
      python_name: napari_tensordiff.widgets.saving:write_nifti
    - id: napari-tensordiff.write_mrc
      title: Save as MRC
      python_name: napari_tensordiff.widgets.saving:write_mrc
    - id: napari-tensordiff.write_dicom
      title: Save as DICOM
      python_name: napari_tensordiff.widgets.saving:write_dicom
    - id: napari-tensordiff.write_png
      title: Save as PNG
      python_name: napari_tensordiff.widgets.saving:write_png
    - id: napari-tensordiff.write_video
      title: Save as lossless video
      python_name: napari_tensordiff.widgets.saving:write_video
    - id: napari-tensordiff.write_mp4
      title: Save as MP4
      python_name: napari_tensordiff.widgets.saving:write_mp4
    - id: napari-tensordiff.colour_sample
      title: Noisy colour image
      python_name: napari_tensordiff.widgets.opening:colour_sample
    - id: napari-tensordiff.fluorescence_sample
      title: Fluorescence volume
      python_name: napari_tensordiff.widgets.opening:fluorescence_sample
    - id: napari-tensordiff.xray_sample
      title: X-ray sequence
      python_name: napari_tensordiff.widgets.opening:xray_sample
  widgets:
    - command: napari-tensordiff.denoise
      display_name: Denoise
    - command: napari-tensordiff.folder
      display_name: Denoise folder
    - command: napari-tensordiff.tensor_tv
      display_name: Tensor TV
    - command: napari-tensordiff.beltrami
      display_name: Generalized Beltrami
    - command: napari-tensordiff.trace
      display_name: Trace PDE
    - command: napari-tensordiff.structure_tensor
      display_name: Structure tensor
    - command: napari-tensordiff.inpaint
      display_name: Inpaint
    - command: napari-tensordiff.magnify
      display_name: Magnify
    - command: napari-tensordiff.flow
      display_name: Flow picture
  submenus:
    - id: tensor_diffusion
      label: Tensor diffusion
  menus:
    napari/layers/filter:
      - submenu: tensor_diffusion
    tensor_diffusion:
      - command: napari-tensordiff.denoise
        group: 1_denoise
      - command: napari-tensordiff.folder
        group: 1_denoise
      - command: napari-tensordiff.tensor_tv
        group: 2_models
      - command: napari-tensordiff.beltrami
        group: 2_models
      - command: napari-tensordiff.trace
        group: 2_models
      - command: napari-tensordiff.structure_tensor
        group: 3_others
      - command: napari-tensordiff.inpaint
        group: 3_others
      - command: napari-tensordiff.magnify
        group: 3_others
      - command: napari-tensordiff.flow
        group: 3_others
  readers:
    - command: napari-tensordiff.read
      accepts_directories: true
      # The last pattern is for DICOM files without an ending, whose names end in a number.
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.stk", "*.svs", "*.ndpi", "*.qptiff", "*.ome",
         "*.zarr*", "*.zip", "*.ozx", "*.czi", "*.nd2", "*.lif", "*.ims", "*.nrrd", "*.nhdr", "*.sdt", "*.ptu",
         "*.dcm", "*.dicom", "*.ima", "*.nii", "*.nii.gz", "*.mrc", "*.mrc.gz", "*.mrcs", "*.mrcs.gz", "*.map",
         "*.map.gz", "*.rec", "*.rec.gz", "*.st", "*.st.gz", "*.ali", "*.ali.gz", "*.h5", "*.hdf5", "*.npy",
         "*.npy.gz", "*.png", "*.jpg", "*.jpeg", "*.avi", "*.mp4", "*.m4v", "*.mov", "*.mkv", "*.webm",
         "*[0-9][0-9]"]
  writers:
    - command: napari-tensordiff.write_tiff
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff", ".tif", ".tiff"]
    - command: napari-tensordiff.write_zarr
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.zarr", ".zarr"]
    - command: napari-tensordiff.write_nifti
      display_name: NIfTI
      layer_types: ["image+"]
      filename_extensions: [".nii.gz", ".nii"]
    - command: napari-tensordiff.write_mrc
      display_name: MRC
      layer_types: ["image+"]
      filename_extensions: [".mrc", ".mrcs", ".map", ".rec"]
    - command: napari-tensordiff.write_dicom
      display_name: DICOM
      layer_types: ["image+"]
      filename_extensions: [".dcm"]
    - command: napari-tensordiff.write_png
      display_name: PNG
      layer_types: ["image+"]
      filename_extensions: [".png"]
    - command: napari-tensordiff.write_video
      display_name: Lossless video
      layer_types: ["image+"]
      filename_extensions: [".mkv", ".avi"]
    - command: napari-tensordiff.write_mp4
      display_name: MP4
      layer_types: ["image+"]
      filename_extensions: [".mp4"]
  sample_data:
    - command: napari-tensordiff.colour_sample
      key: colour
      display_name: Noisy colour image
    - command: napari-tensordiff.fluorescence_sample
      key: fluorescence
      display_name: Fluorescence volume
    - command: napari-tensordiff.xray_sample
      key: xray
      display_name: X-ray sequence
